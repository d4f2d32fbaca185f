export const SLOTS = {
  authentication: 0x9a,
  signature: 0x9c,
  keyManagement: 0x9d,
  cardAuthentication: 0x9e,
  firstRetired: 0x82,
  lastRetired: 0x95,
  attestation: 0xf9,
} as const;

export function formatSlot(slot: number): string {
  return slot.toString(16).padStart(2, '0');
}
