"""One module for each page of docs/ that has generated parts."""
