"""Design distributed graph filters that need the fewest rounds of talk."""
