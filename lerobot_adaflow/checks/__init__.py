"""Does this dataset, batch or robot fit this policy? Each message names the cause and the fix."""
