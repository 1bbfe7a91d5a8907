"""What every other folder uses: errors, notes, limits, the terminal and the machine."""
