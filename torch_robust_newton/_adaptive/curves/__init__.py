"""What a curve needs beside the stages: its fit has many basins, and often few rows."""
