"""What every layer uses: input checks, devices, ranks and the progress bar."""
