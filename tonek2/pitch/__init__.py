"""Pitch trackers and their post-processing.

`trackers` is the way in. Our own tracker, `rapt`, works in these steps:

    hum          takes mains hum out of the samples
    filters      keeps the band where harmonics are strong, at a lower rate
    candidates   finds the few periods at which each frame resembles itself
    evidence     says how far each candidate is to be believed
    search       finds the smooth path through the candidates, and smooths the voicing

`rapt_v1` is the first version of the evidence, frozen for the models that were trained on it.
"""
