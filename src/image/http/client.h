/*
 * libcurl for one image: its connections, TLS sessions and certificates. One thread at a time may
 * use a client, and must have SIGPIPE blocked.
 */
#ifndef IMAGE_HTTP_CLIENT_H
#define IMAGE_HTTP_CLIENT_H

#include <curl/curl.h>
#include <stdbool.h>

#include "base/log.h"

#define CLIENT_MAX_CONNECTIONS 32

struct client;

/* ca_file may be NULL. It is read now, and not again. */
int client_create(const char *ca_file, struct client **created, struct failure *failure);
/* All transfers must have been removed. Accepts NULL. */
void client_destroy(struct client *client);

/* A transfer with the options that all have, or NULL. client_remove frees it. */
CURL *client_prepare(const struct client *client, void *owner);
int client_add(struct client *client, CURL *easy);
/* Accepts one that was not added. One that has not ended takes its connection with it. */
void client_remove(struct client *client, CURL *easy);

/* Waits for traffic, the doorbell (an eventfd, or -1) or the deadline, and lets libcurl work. */
void client_run(struct client *client, int doorbell, uint64_t deadline);

/* The owner of a transfer that has ended, each of them once; or NULL. */
void *client_next_ended(struct client *client, CURLcode *code);

#endif
