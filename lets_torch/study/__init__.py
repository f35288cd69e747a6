"""Ask and tell: in memory for an oracle, or on disk for labels that arrive over days."""
