"""What every step uses: settings, families of response, and small files."""
