"""From images to samples and back."""
