"""Support for simulation studies: reviews in memory, and resumable runs."""
