/* A Unix socket that has no name, so that no other user can reach it and nothing is left behind. */
#ifndef IMAGE_CHILD_SOCKET_H
#define IMAGE_CHILD_SOCKET_H

/* Returns the listener, or a negative errno. *address is a descriptor by which to connect to it. */
int private_socket_listen(int *address);

/* Returns a non-blocking socket, or a negative errno. It does not wait for the server to accept. */
int private_socket_connect(int address);

#endif
