"""Methods that turn a trial into an image for a network that was trained on ImageNet."""
