"""The linear programs that give a bounding box."""
