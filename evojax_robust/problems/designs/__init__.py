"""The engineering designs of Tanabe and Ishibuchi 2020."""
