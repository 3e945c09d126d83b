"""What compiled code contains. Nothing here changes that code, so the cache does not depend on it."""
