"""A hull's solvers and their checker. They see the points only through `cloud.Cloud`."""
