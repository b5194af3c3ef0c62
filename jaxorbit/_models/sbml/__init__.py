"""The reader of SBML. Only this folder imports `libsbml`, and only once a file is read."""
