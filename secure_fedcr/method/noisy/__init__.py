"""The method `noisy`: one vector of integers, opened once, under one Gaussian mechanism.

`mechanism` is all that the proof rests on. `weights` and `sums` say what a site puts in. The rest works on the opened
vector alone, and so costs no privacy.
"""
