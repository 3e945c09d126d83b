"""The packets on the link, and their codecs."""
