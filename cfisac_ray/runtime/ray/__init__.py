"""The Ray back end. The only importer of Ray."""
