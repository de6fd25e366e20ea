"""Log-likelihoods on arrays, with their derivatives. Internal."""
