"""What a fit can tell, show and store. Internal."""
