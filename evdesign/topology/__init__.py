"""Who is near whom: graphs from positions, and patches of a graph."""
