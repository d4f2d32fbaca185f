let react: (() => void) | undefined;
let isPending = false;

/** From now on SIGHUP does not end the process. One that comes before `onHangup` is kept for it. */
export function holdHangups(): void {
  process.on('SIGHUP', () => {
    if (react) react();
    else isPending = true;
  });
}

export function onHangup(reaction: () => void): void {
  react = reaction;
  if (isPending) reaction();
}
