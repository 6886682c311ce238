"""Worker processes on this machine, and how they share its cores and memory."""
