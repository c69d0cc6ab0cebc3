"""Finding what lets a decoder score without learning the classes. Every run is searched."""
