"""The pipeline that proposes, scores and decides, and the commands that loop over it."""
