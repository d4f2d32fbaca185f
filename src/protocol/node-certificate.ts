// What the server and a node agree on about node certificates.

/** Under a top-level name that is reserved never to exist, so no host can have a node's name. */
export const NODE_DOMAIN = 'node.kbm.invalid';

export const nodeName = (cnUuid: string) => `${cnUuid}.${NODE_DOMAIN}`;

/** A certificate is valid from this long before it was issued, for services whose clocks are slow. */
export const BACKDATE_MS = 300_000;

/** What the key of a current certificate signs, to ask for the next one. */
export const renewalText = (csr: string) => Buffer.from(`kbm node certificate renewal 1\n${csr}`);
