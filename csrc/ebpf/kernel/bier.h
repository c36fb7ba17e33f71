/* BIER in transit, as in bier/forward.c. */
#pragma once
#include "ebpf/kernel/ip.h"

/* Plans the copy for one row of the BIFT, if any of its bits is set. False if it cannot be sent. */
FUNCTION plan_copy(struct scratch *scratch, uint32_t offset, uint32_t words) {
    struct dp_ebpf_memory *all = shared();
    if (!scratch || !all)
        return false;
    const struct dp_bift_record *row = in_arena(all, offset);
    uint64_t taken = 0;
    for (uint64_t i = 0; i < DP_EBPF_MAX_WORDS && i < words; i++) {
        taken |= scratch->left[i] & row->mask[i];
        scratch->left[i] &= ~row->mask[i];
    }
    if (!taken)
        return true;
    if (scratch->copy_count >= DP_EBPF_MAX_COPIES)
        return false;
    struct copy *copy = &scratch->copies[opaque(scratch->copy_count++) & (DP_EBPF_MAX_COPIES - 1)];
    copy->row = offset;
    copy->port = (uint16_t)row->neighbour.port;
    copy->ethernet.type = htobe16(DP_ETHERTYPE_BIER);
    return address(all, &copy->ethernet, &row->neighbour, scratch->packet.length);
}

/* This router's own bit is in no row. The engine has such packets, and reliable multicast's. */
FUNCTION replicate(struct scratch *scratch, uint32_t offset) {
    enum { MOST_ROWS = 128 };
    WITH_RECORD(scratch, offset);
    const struct dp_bier_record *bier = (const void *)(record + 1);
    struct packet *packet = &scratch->packet;
    struct dp_bier_header *header = (void *)(packet->bytes + NETWORK);
    const uint32_t set = dp_bier_bift_id(header) - bier->bift_id, words = bier->words;
    const uint32_t size = DP_BIER_HEADER + words * sizeof(uint64_t);
    if (packet->length < size || set >= bier->sets.count || dp_bier_ttl(header) <= 1 ||
        (be32toh(header->nibble_version_length_entropy) >> 20 & 0xff) != bier->length_code ||
        dp_bier_protocol(header) == DP_BIER_SHIM)
        return TO_ENGINE;
    const struct dp_list_record *bifts = in_arena(all, bier->sets.first + set * sizeof *bifts);
    const uint32_t chosen = dp_choose_bift(&all->path_key, header, bifts->count);
    const struct dp_list_record *rows = in_arena(all, bifts->first + chosen * sizeof *rows);
    const uint64_t *bits = (const void *)(packet->bytes + NETWORK + DP_BIER_HEADER);
    for (uint64_t i = 0; i < DP_EBPF_MAX_WORDS; i++)
        scratch->bits[i] = scratch->left[i] = i < words ? bits[i] : 0;
    scratch->copy_count = 0;
    for (uint32_t i = 0; i < MOST_ROWS && i < rows->count; i++)
        if (!plan_copy(scratch, rows->first + i * sizeof(struct dp_bift_record), words))
            return TO_ENGINE;
    uint64_t left = 0;
    for (uint64_t i = 0; i < DP_EBPF_MAX_WORDS; i++)
        left |= scratch->left[i];
    if (left || !bifts->count || !scratch->copy_count)
        return TO_ENGINE;
    header->bift_tc_s_ttl = dp_bier_first_word(bier->bift_id + set, dp_bier_ttl(header) - 1);
    header->nibble_version_length_entropy &= htobe32(0x0fffffff);
    packet->changed = NETWORK + size;
    return REPLICATES;
}

/* Gives the packet the headers of one of its copies. */
FUNCTION become_copy(struct scratch *scratch, uint32_t index) {
    struct dp_ebpf_memory *all = shared();
    if (!scratch || !all)
        return 0;
    const struct copy *copy = &scratch->copies[opaque(index) & (DP_EBPF_MAX_COPIES - 1)];
    const struct dp_bift_record *row = in_arena(all, copy->row);
    uint64_t *bits = (void *)(scratch->packet.bytes + NETWORK + DP_BIER_HEADER);
    for (uint64_t i = 0; i < DP_EBPF_MAX_WORDS; i++)
        bits[i] = scratch->bits[i] & row->mask[i];
    *(struct dp_ethernet *)(scratch->packet.bytes + NETWORK - LINK) = copy->ethernet;
    scratch->packet.out_port = copy->port;
    return 0;
}
