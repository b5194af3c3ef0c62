"""The examples of Dednam and Botha's paper, through the public interface alone."""
