"""Since when: evidence that adds up over the periods, and may be looked at after each."""
