"""The distributions over ITG structures, and the charts that compute them."""
