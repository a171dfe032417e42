"""What a design aims at and is given: the goal, its rows, the options and the score."""
