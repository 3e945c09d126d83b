"""The two ends of the link, and the transports between them."""
