"""A reader for each format of table. Each offers its format as a `Table`."""
