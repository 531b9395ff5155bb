"""From a case file and a list of outages to the DC model of a grid."""
