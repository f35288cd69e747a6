"""Ask and tell, in memory or on disk. Knows nothing of file formats."""
