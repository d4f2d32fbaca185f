/** What a volume holds, from reads that need no key. Eboxes are binary; this layer never looks inside them. */
export interface VolumeState {
  /**
   * - `blank`: nothing that formatting would destroy. This includes a format of ours that was cut short.
   * - `other`: data that cannot take an ebox, such as a file system, LUKS1 or an unencrypted dataset.
   * - `encrypted`: it can take an ebox, and may have one.
   */
  contents: 'blank' | 'other' | 'encrypted';
  /** Completes "it holds ...", for questions and errors. */
  description: string;
  /** The ebox in force. */
  active?: Buffer | undefined;
  /** The next ebox. Its key opens nothing until `activate` begins, and after a cut there it may be the only one that does. */
  staged?: Buffer | undefined;
  /** Eboxes that pivy-luks or pivy-zfs wrote, and one that `zfs receive` delivered behind the active one. */
  foreign: Buffer[];
  /** A cut left a write half done, which `tidy` or a repeated `activate` finishes; or the active ebox has lost its key slot. */
  untidy: boolean;
}

/** A key together with the ebox that holds it. */
export interface SealedKey {
  ebox: Buffer;
  key: Buffer;
}

/**
 * Somewhere to keep an ebox, and the thing that its key opens.
 *
 * Each write is durable when it returns. Whenever the power is cut, an enrolled volume still holds an ebox
 * (`active` or `staged`) whose key it accepts, and repeating the call finishes the job and leaves nothing stray.
 */
export interface Volume {
  /** With its kind, such as `luks:/dev/sdb`. */
  readonly name: string;
  /** False where the key is itself what users keep (a file), so that a new ebox must hold the same key. */
  readonly canChangeKey: boolean;
  /** True where removed eboxes can still be read, as in a pool's history, so that `forget` needs the key. */
  readonly keepsOldEboxes: boolean;

  /** Throws VolumeNotFound if it is absent, and DamagedEbox if an ebox's wrapping cannot be read. */
  inspect(): Promise<VolumeState>;
  /** Whether the key opens the volume, locked or not. Changes nothing. */
  accepts(key: Buffer): Promise<boolean>;
  /** Whether `open` has nothing left to do. */
  isOpen(): Promise<boolean>;
  /** Maps the device, or loads the key and mounts. Throws WrongKey. Does nothing if it is open already. */
  open(key: Buffer, options?: { readOnly?: boolean | undefined }): Promise<void>;
  /** Where opening ends in mounts: `open` without them. */
  loadKey?(key: Buffer): Promise<void>;
  /** The mounts of all these volumes, once their keys are loaded, in one order. Gives the failures by volume name. */
  mountTogether?(volumes: Volume[]): Promise<Map<string, unknown>>;
  /** Where a copy can become a volume: has searches find it as one. False if there was nothing to do. */
  makeLive?(): Promise<boolean>;
  /** What would still open the volume after `forget`, such as "key slot 0". With none, its data would be lost. */
  otherWaysIn(): Promise<string[]>;

  /** Throws VolumeFull, or whatever else would refuse the write, if an ebox of this size could not be staged and activated. */
  checkRoom(eboxBytes: number): Promise<void>;
  /** Throws whatever would refuse `format` with an ebox of this size. `checkRoom` does the same unless the volume is encrypted. */
  checkFormat(eboxBytes: number): Promise<void>;
  /** Destroys the contents and makes `sealed` active. */
  format(sealed: SealedKey): Promise<void>;
  /** Replaces any staged ebox. `currentKey` must not be that ebox's own, so the only working key is never dropped. */
  stage(ebox: Buffer, currentKey: Buffer): Promise<void>;
  /** Drops the staged ebox, on the same condition. */
  unstage(currentKey: Buffer): Promise<void>;
  /**
   * Makes the staged ebox, which holds `newKey`, the active one, and retires the one before with its key.
   * `currentKey` is any key that the volume accepts now: a passphrase at enrolment, or `newKey` itself after a cut.
   */
  activate(currentKey: Buffer, newKey: Buffer): Promise<void>;
  /** Clears what a cut left behind. Never removes a key that an ebox on the volume relies on. */
  tidy(currentKey: Buffer): Promise<void>;
  /**
   * Removes our eboxes and, where it can, their keys. Whatever else opens the volume is left alone.
   * With `keepsOldEboxes`, `key` is the one from an ebox that the volume accepts, if there is such a key.
   */
  forget(key?: Buffer): Promise<void>;
}

/** It carries a volume's ebox, and is left alone unless it is named. */
export interface Copy {
  /** As a volume's name. */
  name: string;
  /** Completes "it is ...", such as "an LVM snapshot of /dev/vg/data". */
  description: string;
}

/** What a search of the machine turns up. A volume in trouble is still among `volumes`, and its `inspect` says why. */
export interface Findings {
  volumes: Volume[];
  copies: Copy[];
}
