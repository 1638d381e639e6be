"""What every long job needs: errors, progress, threads, signals, checkpoints and ranks."""
