"""What a terminal needs: progress bars, news from other processes, and a prompt answer to Ctrl-C."""
