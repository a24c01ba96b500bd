"""The methods that the paper compares CM-MRL with, for any data with gaps in the response."""
