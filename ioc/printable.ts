/** Text from outside, with its control characters spelled out so that it cannot steer a terminal or forge a line. */
export const printable = (text: string): string =>
  text.replace(/\p{Cc}/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, "0")}`);
