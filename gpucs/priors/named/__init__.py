"""The priors that users name, one a file. Each makes its terms once the image is known."""
