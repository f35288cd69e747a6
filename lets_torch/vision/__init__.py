"""Models that turn images into features. They never see a label."""
