/** What the PC/SC helper process is asked. It handles one request at a time, and holds at most one card. */
export type HelperRequest =
  | { call: 'list' }
  | { call: 'connect'; reader: string }
  | { call: 'transmit'; command: Buffer }
  | { call: 'disconnect' };

export interface HelperReply {
  readers?: string[];
  reply?: Buffer;
  /** pcsclite's message, which is the only place where it gives the PC/SC code. */
  error?: string;
  /** The error came from loading pcsclite. */
  unloadable?: boolean;
}
