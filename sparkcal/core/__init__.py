"""What every other folder uses: settings, errors, families, dates, conditions on features, and stored files."""
