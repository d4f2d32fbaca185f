export type Firmware = readonly [major: number, minor: number, patch: number];

/** False for a card that tells no version. */
export function atLeast(firmware: Firmware | undefined, major: number, minor = 0, patch = 0): boolean {
  if (!firmware) return false;
  return (firmware[0] - major || firmware[1] - minor || firmware[2] - patch) >= 0;
}

export function formatFirmware(firmware: Firmware): string {
  return firmware.join('.');
}
