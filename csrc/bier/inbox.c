#include "bier/inbox.h"

size_t dp_inbox_empty(struct dp_inbox *inbox, uint8_t *bytes) {
    size_t size = inbox->used;
    memcpy(bytes, inbox->bytes, size);
    inbox->used = 0;
    return size;
}

void dp_inbox_put(struct dp_worker *worker, struct dp_inbox *inbox, struct dp_frame *frame,
                  size_t start, struct dp_letter letter) {
    letter.length = frame->length - (uint32_t)start;
    if (inbox->used + sizeof letter + letter.length > DP_INBOX_SIZE) {
        dp_drop(worker, frame, "inbox_full");
        return;
    }
    memcpy(mempcpy(inbox->bytes + inbox->used, &letter, sizeof letter), frame->data + start,
           letter.length);
    inbox->used += (uint32_t)sizeof letter + letter.length;
    dp_consume(worker, frame);
}
