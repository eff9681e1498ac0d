"""The readers of VTK's legacy and XML formats."""
