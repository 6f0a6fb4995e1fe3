"""What is drawn: scenarios, settings, channel models and imported links."""
