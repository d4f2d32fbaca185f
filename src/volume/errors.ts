import { KbmError } from '../common/errors.js';

export const wrongKey = (volume: string) =>
  new KbmError('WrongKey', `the key does not open ${volume}`, {
    hint: 'Check that it is the key for this volume. A key file is used whole, with any final line feed.',
  });

export const volumeFull = (volume: string, reason: string, hint: string) =>
  new KbmError('VolumeFull', `${volume} has no room: ${reason}`, { hint });

export const nothingStaged = (volume: string) =>
  new KbmError('NothingStaged', `${volume} has no staged ebox`, { hint: 'Stage one before activating it.' });

export const stagedKeyInUse = (volume: string) =>
  new KbmError('StagedKeyInUse', `the staged ebox of ${volume} may hold the only key that opens it`, {
    hint: 'Finish the interrupted activation first: run kbmadm sync.',
  });

export const cannotHoldEbox = (volume: string, description: string) =>
  new KbmError('NotEncrypted', `${volume} cannot take an ebox: it holds ${description}`, {
    hint: 'Name an encrypted volume, or make a new one with --format.',
  });

export const damagedEbox = (volume: string, reason: string) =>
  new KbmError('DamagedEbox', `the ebox of ${volume} is damaged: ${reason}`, {
    hint: 'Restore it from a backup, or open the volume with another of its keys.',
  });

export const newKeyRejected = (volume: string) =>
  new KbmError('WrongKey', `${volume} does not accept its new key`, {
    hint: 'No ebox was removed. Check the disk, then run the command again.',
  });
