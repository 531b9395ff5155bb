"""The compiled loops that compute a grid's flows, and screen them under outages."""
