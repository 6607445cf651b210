"""What the recipes' run.sh files stand on: their options, their commands, and skipping work."""
