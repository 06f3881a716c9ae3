/* An intrusive doubly linked list. All zeros is an empty list. The user does the locking. */
#ifndef BASE_LIST_H
#define BASE_LIST_H

#include <stddef.h>
#include <stdint.h>

struct link {
    struct link *previous;
    struct link *next;
};

struct list {
    struct link *first;
    struct link *last;
    uint32_t count;
};

/* Inserts link after previous, or at the front if previous is NULL. */
static inline void list_insert(struct list *list, struct link *previous, struct link *link)
{
    struct link **const forward = previous != NULL ? &previous->next : &list->first;

    link->previous = previous;
    link->next = *forward;
    *(link->next != NULL ? &link->next->previous : &list->last) = link;
    *forward = link;
    list->count++;
}

static inline void list_append(struct list *list, struct link *link)
{
    list_insert(list, list->last, link);
}

static inline void list_prepend(struct list *list, struct link *link)
{
    list_insert(list, NULL, link);
}

static inline void list_remove(struct list *list, const struct link *link)
{
    *(link->previous != NULL ? &link->previous->next : &list->first) = link->next;
    *(link->next != NULL ? &link->next->previous : &list->last) = link->previous;
    list->count--;
}

/* Removes and returns the first link, or NULL. */
static inline struct link *list_pop(struct list *list)
{
    struct link *const link = list->first;

    if (link != NULL) {
        list->first = link->next;
        *(link->next != NULL ? &link->next->previous : &list->last) = NULL;
        list->count--;
    }
    return link;
}

#endif
