"""What is known of uncertain output: models, histories and forecasts."""
