/** An exclusive connection to one card. */
export interface Transport {
  /** Sends one APDU and returns the reply, status word included. */
  transmit(command: Buffer): Promise<Buffer>;
  /** Resets the card, so that no PIN stays verified, and lets go of the reader. Never throws. */
  close(): Promise<void>;
}

/** A reader that had a card in it when it was listed. */
export interface Reader {
  readonly name: string;
  connect(): Promise<Transport>;
}

/** Where cards are found: PC/SC, a virtual card or a recording. */
export interface CardSource {
  /** Looks afresh each time, so a replugged card or a restarted pcscd is seen. */
  readers(): Promise<Reader[]>;
}
