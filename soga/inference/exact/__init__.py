"""What needs no approximation: closed forms, elimination, and the filters of long loops."""
