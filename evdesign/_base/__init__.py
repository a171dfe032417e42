"""What every layer uses: checks, types, atomic writes, progress and threads."""
