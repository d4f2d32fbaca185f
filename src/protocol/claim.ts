// What a node says is on its volumes, as the `sealed` parameter of a request for its desired state.

export interface ClaimedEbox {
  /** The UUID of its recovery token. Empty if another tool sealed it. */
  token: string;
  /** The UUID that a configuration of just its holders has. */
  holders: string;
}

export interface ClaimedVolume {
  /** The GUID of the card that it is sealed to. */
  card: string;
  active: ClaimedEbox;
  staged: ClaimedEbox | undefined;
}

/** The claim of a node that has no volume yet. */
export const NO_VOLUMES = 'none';

const EBOX = '\\.(?:[0-9a-f-]{36})?\\.[0-9a-f-]{36}';
const VOLUME = `[0-9A-F]{32}(?:${EBOX}){1,2}`;
export const CLAIM = new RegExp(`^(?:${NO_VOLUMES}|${VOLUME}(?:,${VOLUME}){0,63})$`);

/** Volumes that hold the same are listed once. */
export function formatClaim(volumes: ClaimedVolume[]): string {
  const texts = volumes.map(({ card, active, staged }) =>
    [card, active.token, active.holders, ...(staged ? [staged.token, staged.holders] : [])].join('.'),
  );
  return [...new Set(texts)].sort().join(',') || NO_VOLUMES;
}

/** `text` must match CLAIM. */
export function parseClaim(text: string | null | undefined): ClaimedVolume[] {
  if (!text || text === NO_VOLUMES) return [];
  return text.split(',').map((volume) => {
    const [card = '', token = '', holders = '', stagedToken = '', stagedHolders] = volume.split('.');
    const staged = stagedHolders === undefined ? undefined : { token: stagedToken, holders: stagedHolders };
    return { card, active: { token, holders }, staged };
  });
}
