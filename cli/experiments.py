"""Commands that study many runs, or one schedule on unseen wind."""
